PURPOSE="intervals: Hessian and covariance"
MOST_FREEDOM=1e6
Sandwich=object
share=later=lambda *a: 0.0
