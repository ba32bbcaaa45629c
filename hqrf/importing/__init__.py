"""From users' files to cases: `init` reads the names in a folder, `import` a scanner's export."""
