# A large 3-D survey as Slurm jobs: dsva submit cluster-3d.yaml. On a laptop, dsva run takes it too.
input:
  files: swaths/*.sgy
out: cluster-results
cluster:
  kind: slurm
  workers: 512
  min_workers: 128          # leave this out to keep all of them
  memory: 8GB               # for each core; what does not fit streams from the store
  interface: ib0
  scratch: $TMPDIR
  lifetime: 3.5h            # retire workers in turn before their jobs' time is up
  job:
    cores: 32
    walltime: 4h
    queue: compute
    account: geophysics
    setup: [module load python]
  driver:
    walltime: 24h           # if it runs out, submit again
