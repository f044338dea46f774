"""
Two exam scores of pupils in schools
====================================

1,905 pupils of 73 English schools took a science GCSE with a written paper and coursework (Rasbash
et al. 2000). One of the two marks is missing for a fifth of them. Do the marks go together among a
school's pupils, and do the schools that are good at one excel at the other?
"""

from example_data import load, save

from skmv import HierarchicalRegressor
from skmv.plots import plot_group_effects

pupils = load("gcsemv")
marks = pupils[["written", "course"]]
model = HierarchicalRegressor(formula="gender + (1 | school)", random_state=0).fit(pupils, marks)
print(model.summary())

# %%
# Boys do better on paper and worse in coursework. The marks are about as correlated between schools
# as within them. Few schools differ clearly from their neighbours in the ranking.

save(plot_group_effects(model), "exam_scores")

# %%
# A missing mark is predicted from the pupil's school and from the other mark.

print(marks.head(3), model.predict_conditional(pupils, marks)[:3].round(1), sep="\n")
