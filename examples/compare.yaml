# deno task compare --dir runs/compare --config examples/compare.yaml
version: 1
depth: 4
width: 128
total_batch_size: 2048
num_iterations: 300
settings:
  adamw 0.0005: { optimizer: adamw, matrix_lr: 0.0005 }
  adamw 0.001: { optimizer: adamw, matrix_lr: 0.001 }
  adamw 0.003: { optimizer: adamw, matrix_lr: 0.003 }
  adamw 0.009: { optimizer: adamw, matrix_lr: 0.009 }
  muon 0.01: { optimizer: muon, matrix_lr: 0.01 }
  muon 0.02: { optimizer: muon, matrix_lr: 0.02 }
  muon 0.04: { optimizer: muon, matrix_lr: 0.04 }
  muon 0.08: { optimizer: muon, matrix_lr: 0.08 }
  thorn x0.5: { optimizer: thorn, lr_scale: 0.5 }
  thorn x1: { optimizer: thorn, lr_scale: 1 }
  thorn x2: { optimizer: thorn, lr_scale: 2 }
  thorn x4: { optimizer: thorn, lr_scale: 4 }
