# torchsar compare
defaults:
  - run
  - /schema/plan@_here_
  - /schema/input@input
  - grid: auto
  - _self_

methods: null # such as [matched,point,dedr]; null for all that apply to the data
own_methods: {} # filled in from the folder method/ under --config-dir
hidden_share: 0.2 # of the pulses, or of an image's spectrum; 0 skips that second solve
db_range: null # of the pictures: dB below the matched filter's peak, or [low,high]; null suits the scene
