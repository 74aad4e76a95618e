import os

# As the command has it. Idle threads of BLAS spin, and would count as processor time.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
