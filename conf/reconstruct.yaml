# torchsar reconstruct. The keys under /schema take their defaults from the Python code, so that both agree.
defaults:
  - run
  - /schema/plan@_here_
  - optional /schema/own@method: ${method}
  - method: point
  - grid: auto
  - /schema/input@input
  - _self_

weights: null # the output folder of torchsar train, whose solver then replaces the method
prior: null # a network of your own, as package.Class; its arguments are prior.NAME
export: [] # tiff, mat: further formats for the result
hidden_share: 0 # above 0, also solve without this share of the data, and report how well it is predicted
quicklook_range: null # [black,white] of quicklook.png in absolute dB; null for one that suits all the files of a run
db_range: null # of the pictures: dB below the matched filter's peak, or [low,high]; null suits the scene
