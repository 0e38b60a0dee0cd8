# For evaluate: the scenes that the run was trained on, but for the keys that are set.
scene: null
size: null
snr: null
missing_pulses: null
