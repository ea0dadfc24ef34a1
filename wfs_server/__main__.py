from wfs_server.cli import main

main()
