"""Files that people type or save from a spreadsheet: tables, configs, numbers and times."""
