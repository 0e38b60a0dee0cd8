# Keys and defaults: torchsar.methods.Anisotropy
defaults:
  - /schema/anisotropy@_here_
