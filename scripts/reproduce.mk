# The paper's whole protocol, on phantoms or on DATA. The including Makefile sets up .venv.
.PHONY: reproduce
reproduce: setup
	.venv/bin/python scripts/reproduce.py $(if $(DATA),--data "$(DATA)") $(if $(MINUTES),--minutes $(MINUTES))
