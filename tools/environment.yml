name: hpcocp
channels: [conda-forge]
dependencies:
  - python 3.12.*
  - fenics-dolfinx 0.11.*
  - mpich 5.0.*
  - petsc 3.25.* real*
  - slepc4py 3.25.*
  - h5py 3.16.* mpi_mpich*
  - libblas * *openblas
  - numpy 2.5.*
  - scipy 1.18.*
  - matplotlib-base 3.11.*
  - meshio 5.3.*
  - netcdf4 1.7.*
  - vtk-base 9.7.*
  - tomli-w 1.*
  - tqdm 4.*
  - lxml 6.*
  - beautifulsoup4 4.*
  # Building
  - gxx 16.*
  - cmake 4.*
  - ninja 1.*
  - scikit-build-core 1.1.*
  - nanobind 2.12.*
  - pip
  # Testing
  - pytest 9.*
  - pytest-timeout 2.*
  - pytest-xdist 3.*
  - hypothesis 6.*
  - python-flint 0.8.*
  - ruff 0.16.*
  - mypy 1.20.*
