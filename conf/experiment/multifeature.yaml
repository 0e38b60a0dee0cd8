# @package _global_
# Samadi, Çetin and Masnadi-Shirazi: Multiple feature-enhanced SAR imaging, figures 1, 2 and 4.
defaults:
  - /run
  - _self_

device: auto
size: 32 # pixels on each side
resolution: 0.375 # metres
band: 0.8 # the share of the grid's spectrum that is measured, on each axis
snr: [30, 15] # dB; a table for each, and the figure shows the first
scenes: 10 # each error is the median over this many
tuning: hidden # method.tune=true; or truth, which searches the weights and exponents below
tuning_scenes: 3 # further scenes, on which that search sees the truth
iterations: 100 # at most
tuned_iterations: 300
weights: [0.0003, 0.001, 0.003, 0.01, 0.03]
exponents: [0.6, 1.0] # p
vehicle_azimuth: [-10, 100] # degrees; a file on the command line replaces the vehicle
subaperture_width: 10 # degrees
