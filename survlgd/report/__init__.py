"""Results to CSV, HTML, figures and workbooks."""
