# Keys and defaults: torchsar.methods.Matched
defaults:
  - /schema/matched@_here_
