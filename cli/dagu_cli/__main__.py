from dagu_cli.main import main

main()
