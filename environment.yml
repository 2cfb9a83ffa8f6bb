# The official build of DOLFINx, and all else that tracemesh needs. Then: pip install .
name: tracemesh
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - mpich
  - libblas=*=*openblas  # MUMPS is a sixth faster with it
  - c-compiler
  - h5py
  - matplotlib-base
  - meshio
  - pyvista
  - scipy
  - tqdm
  - pip
