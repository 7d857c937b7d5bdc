CREATE EVENT TRIGGER happi_on_drop ON sql_drop EXECUTE FUNCTION happi._on_drop();
CREATE EVENT TRIGGER happi_on_alter ON ddl_command_end
    WHEN TAG IN ('CREATE TABLE', 'ALTER TABLE', 'CREATE FOREIGN TABLE') EXECUTE FUNCTION happi._on_alter();
CREATE EVENT TRIGGER happi_on_rewrite ON table_rewrite EXECUTE FUNCTION happi._on_rewrite();

ALTER EVENT TRIGGER happi_on_drop ENABLE ALWAYS;
ALTER EVENT TRIGGER happi_on_alter ENABLE ALWAYS;
ALTER EVENT TRIGGER happi_on_rewrite ENABLE ALWAYS;
