# The full install, with PETSc. From this folder:
#     micromamba create -y -f environment.yml && micromamba activate lensmodel
#
# MPICH, because conda-forge's OpenMPI build of PETSc does not import beside the OpenMPI inside
# casatools. scipy comes from PyPI, because conda's binds to the slow reference BLAS of casatools.
name: lensmodel
channels:
  - conda-forge
dependencies:
  - python=3.11
  - petsc4py
  - petsc=*=real*
  - mpich
  - libblas=*=*openblas
  - pip
  - pip:
      - .[data]
