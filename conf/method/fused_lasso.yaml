# Keys and defaults: torchsar.methods.FusedLasso
defaults:
  - /schema/fused_lasso@_here_
