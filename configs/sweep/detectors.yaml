# @package _global_
# The thesis's five detectors by four wavelets. Choose the recipe with experiment=, such as lcnn-stead.
defaults:
  - override /model: lcnn

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      model: lcnn,lcnn-sa,lcnn-cbam,lcnn-se,lcnn-ag
      model.wavelet: db10,db4,sym7,coif4
