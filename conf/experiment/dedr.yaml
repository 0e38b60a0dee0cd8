# @package _global_
# Shkvarko: Feature-enhanced imaging with compressed/fractional SAR systems, figure 4.
# A picture on the command line replaces the simulated scene; its grey levels are amplitudes.
defaults:
  - /run
  - _self_

device: auto
size: 512
range_width: 15 # pixels at half the peak
azimuth_width: 30
snr: 0 # dB per sample
perturbation: 0.05 # the relative RMS of the operator's error
looks: 1
scenes: 1 # errors are means over this many; the figure shows the first
iterations: 25 # at most
weights: [0.5, 0.75, 1.2] # each comparator gets its best setting on one further scene
