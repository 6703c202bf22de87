"""This package builds what is said about a model: on its page, in its report and in its workbook."""
