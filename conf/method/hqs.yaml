# Keys and defaults: torchsar.methods.Hqs
defaults:
  - /schema/hqs@_here_
