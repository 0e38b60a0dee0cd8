# Keys and defaults: torchsar.methods.Region
defaults:
  - /schema/region@_here_
