"""What is written of a result: pictures, tables, exports, and the folder that holds them."""
