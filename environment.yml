# Each line is "name [version [build]]": the one spelling that conda, mamba and rattler all read.
name: liuwu-fem
channels:
  - conda-forge
dependencies:
  - python >=3.11
  - pip
  - setuptools >=77
  # the solver
  - fenics-dolfinx 0.11.*
  - fenics-ufl
  - cffi
  - petsc * real*
  - petsc4py
  - mpi4py
  - mpich
  - libblas * *openblas  # MUMPS solves several times slower on BLIS
  - numpy
  - scipy
  - python-gmsh
  - threadpoolctl
  # case files
  - charset-normalizer
  - tomli >=2.4  # reads TOML 1.1
  - tomli-w
  # meshes in other formats than gmsh's
  - h5py * mpi_mpich*
  # images as data
  - tifffile
  # pictures
  - pyvista
  - mesalib  # draws with no display
  - matplotlib-base
  - pillow
  - ffmpeg  # writes MP4
  # checks
  - pytest
  - pytest-timeout
  - pytest-xdist
  - meshio  # writes the tests' samples
  - pandas
  - sympy
  - ruff
  - mypy
  # the manual as a site
  - sphinx
  - myst-parser
  - furo
