from torchfsv.cli import main

raise SystemExit(main())
