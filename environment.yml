# From this folder: conda env create -f environment.yml && conda activate marco
name: marco
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11,<3.14  # a later one has no wheels of the pinned packages
  - pip
  - tectonic  # TeX, where there is no pdflatex. It needs the network the first time.
  - pip:
      - --constraint constraints.txt
      - --editable .[paper]
