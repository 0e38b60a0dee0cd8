# @package _global_
# Ramakrishnan, Ertin and Moses: Joint enhancement of multichannel SAR data. The poster does not give the points.
defaults:
  - /run
  - _self_

device: auto
draws: 100
snr: [21, 15, 27] # dB at the peak of the matched filter; the figure shows the first
elevations: [29.5, 29.57]
bandwidth: 1.0e+9
span: 20 # degrees of azimuth
points: [[-0.83, -0.31, 0.0], [-0.71, 0.33, 0.3], [0.42, 0.27, 0.55], [0.66, -0.35, -0.2]] # [x, y, z] in metres
shape: [48, 40]
spacing: [0.08, 0.025] # metres in x and y
weight: 0.12
p: 0.8
weights: [0.01, 0.03, 0.1, 0.3] # from these and the exponents, each method also gets its best on other draws
exponents: [0.8, 1.0]
iterations: 200 # at most
pair_snr: [21, 35]
separation: 0.8 # of the close pairs, in range cells
