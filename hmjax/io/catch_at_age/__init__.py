"""Reading the data of an assessment by age: the catch, the surveys and the biology."""
