# From the project's folder: conda env create -f environment.yml && conda activate marco
name: marco
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - pip
  - tectonic  # TeX. It fetches its packages the first time that it runs.
  - pip:
      - --constraint constraints.txt
      - --editable .[paper]
