# From the top of a clone: conda env create -f environment.yml
name: pyomo-decomp
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - ipopt
  - matplotlib-base
  - networkx
  - numpy
  - pyomo
  - rich
  - scipy
  - threadpoolctl
  - pip
  - pip:
      # Also brings CasADi, whose wheel holds the embedded Ipopt, with PyMetis and QDLDL.
      - .
