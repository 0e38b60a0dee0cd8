# What every command shares.
defaults:
  - _self_

output: null # the folder to write; by default a new one under outputs/
overwrite: false # replace an earlier result in that folder
seed: 0
