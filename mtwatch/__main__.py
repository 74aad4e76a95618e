from mtwatch.cli.main import main

main()
