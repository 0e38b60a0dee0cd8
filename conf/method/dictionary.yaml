# Keys and defaults: torchsar.methods.Dictionary
defaults:
  - /schema/dictionary@_here_
