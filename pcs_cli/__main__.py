"""python -m pcs_cli; the wheel has it as python -m pcs_ref too."""

from pcs_cli import main

raise SystemExit(main())
