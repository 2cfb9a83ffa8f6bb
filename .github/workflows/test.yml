name: test
on:
  push:
  pull_request:
  workflow_dispatch:
  schedule:
    - cron: "17 3 * * 0"
env:
  # conda-forge's MPICH aborts on some hosted runners if UCX probes their network devices.
  UCX_TLS: tcp,sm,self
permissions:
  contents: read
jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: ${{ github.event_name == 'schedule' && 360 || 45 }}
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2
      - name: Install OpenGL for the pictures, and what the gmsh package loads
        run: >-
          sudo apt-get update && sudo apt-get install -y libegl1 libgl1 libgl1-mesa-dri
          libglu1-mesa libxcursor1 libxft2 libxinerama1
      - run: make test DOLFINX=conda
      - run: make test-slow DOLFINX=conda
        if: github.event_name == 'schedule'
      - run: make docs
      - uses: actions/upload-artifact@v4
        with:
          name: site
          path: build/site
