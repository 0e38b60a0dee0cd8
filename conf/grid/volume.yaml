# Voxels that follow the resolution along each axis.
defaults:
  - auto
  - _self_

volume: true
