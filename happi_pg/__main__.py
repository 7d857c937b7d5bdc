from happi_pg.client.cli import main

main()
