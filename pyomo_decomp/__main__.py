"""`python -m pyomo_decomp`."""

from pyomo_decomp.cli.main import main

raise SystemExit(main())
