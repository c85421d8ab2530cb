# The course. docs/notebooks.md describes these targets.
.PHONY: run notebook notebooks site handouts

run: $(READY)
	@$(PYTHON) tools/notebooks.py rerun 00 $(PARAMS) --out build/run

notebook: $(READY)
	@$(PYTHON) tools/notebooks.py rerun "$(NAME)" $(PARAMS) --out $(or $(OUT),build/notebooks)

notebooks: $(READY)
	@$(PYTHON) tools/notebooks.py refresh $(NAME) --out build/refresh

site: $(READY)
	@$(PYTHON) -m sphinx --quiet --fresh-env --conf-dir docs/site --doctree-dir build/doctrees . build/site
	@echo "The site is build/site/index.html"

handouts: $(READY)
	@$(PYTHON) tools/notebooks.py handouts --out build/handouts
