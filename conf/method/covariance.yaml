# Keys and defaults: torchsar.methods.Covariance
defaults:
  - /schema/covariance@_here_
