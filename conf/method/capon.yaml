# Keys and defaults: torchsar.methods.Capon
defaults:
  - /schema/capon@_here_
