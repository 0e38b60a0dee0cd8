# @package _global_
# Gishkori and Mulgrew: Graph based imaging for synthetic aperture radar, figure 2.
defaults:
  - /run
  - _self_

device: auto
subapertures: 22
width: 5 # degrees each
angles: 70 # in each sub-aperture
frequencies: 44
bandwidth: 0.5e+9
size: 128 # pixels on each side
spacing: 0.1 # metres
window: 21
patch: 3
iterations: 100
snr: 25 # dB per sample
low_snr: 0 # for the ranking
low_snr_factor: 8 # on the weights that are searched there
plate_scenes: 4
fractions: [0.75, 0.5, 0.25] # of the frequency samples; the methods are ranked at the last
ranking_subapertures: 2 # spread over the aperture
tuning: hidden # method.tune=true; or truth, which searches the weights below on other scenes
weights: [0.001, 0.004, 0.016]
fusion_weights: [0.0003, 0.003, 0.03] # summed over the edges of a pixel
