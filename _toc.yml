format: jb-book
root: book/index
parts:
  - caption: Chapters
    numbered: 1
    chapters:
      - glob: notebooks/[0-9]*
  - caption: Reference
    chapters:
      - file: book/cli
      - file: book/formats
      - file: book/bibliography
      - file: book/contributing
