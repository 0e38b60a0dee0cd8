# torchsar benchmark. Files on the command line, each with its NAME.truth.npy, replace the simulated scenes.
defaults:
  - run
  - /schema/plan@_here_
  - /schema/input@input
  - grid: auto
  - data: points
  - _self_

methods: [matched, point] # names, folders of training runs, or such as {name:point,p:1,label:l1}
own_methods: {} # filled in from the folder method/ under --config-dir
prior: null # the class of your network, for the runs that were trained with it
snr: null # dB, such as [5,15,25]; null for the data's own
missing_pulses: null # shares, such as [0,0.5]; null for the data's own
examples: null # null for 32 simulated ones, or all the files
tune: false # give each untrained method its best weights, against the truth on other examples
baseline: null # of the paired differences; null for the first method
