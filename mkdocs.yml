site_name: feasibly
theme: readthedocs
nav:
  - Getting started: index.md
  - Verdicts: verdicts.md
  - Sets: sets.md
  - Choosing a method: methods.md
  - The mathematics: mathematics.md
  - Imaging:
      - Recipes and commands: imaging.md
      - A forward model of your own: forward_models.md
      - Noise and bad samples: noise.md
      - How a result is checked: checks.md
      - CT: ct.md
      - Cone-beam CT: cone.md
      - Deblurring: deblur.md
      - Denoising: denoise.md
      - Inpainting: inpaint.md
      - MRI: mri.md
      - Files: files.md
  - Backends: backends.md
  - Scaling out: scaling.md
  - Performance: performance.md
  - API reference: reference.md
  - Architecture: architecture.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
            filters: ["!^_"]
