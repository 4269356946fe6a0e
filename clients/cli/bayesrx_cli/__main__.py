from bayesrx_cli.main import main

main()
