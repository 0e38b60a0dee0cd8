# Keys and defaults: torchsar.methods.LearnedPrior
defaults:
  - /schema/learned@_here_
