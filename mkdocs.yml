# Zensical reads this file.
site_name: torchcad
site_description: Conformal anomaly detection in PyTorch
use_directory_urls: false # so that the built site can be read from disk
exclude_docs: scripts/
watch: [torchcad, examples]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.tabs, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: { icon: material/weather-night, name: Dark }
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: { icon: material/weather-sunny, name: Light }

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.snippets: { check_paths: true }
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/scripts/reference.py]
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            docstring_section_style: list
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_symbol_type_heading: true
            filters:
              - "!^_"
              # Public to other modules of the package, but not to users:
              - "!^(state_|scorer|from_record|dynamics|log_thresholds|samples|embedding|weigher|bound_to)$"
              - "!^(embed|fit_rows|fit_to_scores|fit_distance|fit_cells|encoded_by|distance_class|load_keywords|spans)$"
              - "!^(groups|tail_weights|identity|has_ranks|has_floor|floor|(rank|kernel)_table|kept|host_ranks|require_.*|warn_.*)$"
              # Called by torch, scikit-learn, Lightning or anomalib:
              - "!^(extra_repr|[gs]et_params|on_.*|setup|teardown|state_key|(load_)?state_dict)$"
              - "!^(post_process_batch|(load_)?checkpoint_config)$"

nav:
  - Start:
      - index.md
      - tutorial.md
      - concepts.md
      - which-method.md
  - Guides:
      - Questions:
          - tables.md
          - best-of.md
          - selection.md
          - pass-or-reject.md
          - review.md
          - nothing-selected.md
          - time-series.md
          - streams.md
          - images.md
          - certificates.md
      - Models:
          - torch.md
          - embeddings.md
          - models.md
          - sklearn-pyod.md
          - lightning.md
      - Data:
          - groups.md
          - small-data.md
          - shift.md
      - In production:
          - saving.md
          - deployment.md
          - scale.md
      - examples.md
      - extending.md
      - nonconform.md
  - Reference:
      - reference/index.md
      - guarantees.md
      - reference/detector.md
      - reference/adapters.md
      - reference/resampling.md
      - reference/scoring.md
      - reference/weighting.md
      - reference/layer.md
      - reference/functional.md
      - reference/certificates.md
      - reference/streams.md
      - reference/distributed.md
      - reference/integrations.md
      - reference/plots.md
      - architecture.md
  - Benchmarks:
      - benchmarks.md
      - benchmarks/first-call.md
      - benchmarks/tables.md
      - benchmarks/embeddings.md
      - benchmarks/speed.md
      - benchmarks/paper.md
      - benchmarks/diagnosis.md
      - benchmarks/shift.md
      - benchmarks/series.md
      - benchmarks/images.md
