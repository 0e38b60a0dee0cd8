# Keys and defaults: torchsar.methods.Dedr
defaults:
  - /schema/dedr@_here_
