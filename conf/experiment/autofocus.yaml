# @package _global_
# Autofocus against phase gradient autofocus, on errors that are added to phase history; and a drone's wrong track.
defaults:
  - /run
  - _self_

device: auto
size: 512 # pixels on each side, for a file
spacing: 0.2 # metres
draws: 3 # each figure is the mean over this many errors
missing: 0.333 # of the pulses
smooth: 6.0 # rad RMS
walk: 0.4 # rad from pulse to pulse
drone_pulses: 512
drone_frequencies: 140
drone_scene: 40 # metres a side
drone_error: 3 # wavelengths RMS, along each axis
