"""SeisBench's models as Larzeh pickers, and Larzeh's as SeisBench models."""
