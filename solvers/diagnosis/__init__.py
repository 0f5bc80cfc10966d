"""A run goes in; why it failed comes out, by evidence: its trace, and twins that differ from it."""

from solvers.diagnosis.inquiries import Inquiries, diagnose
from solvers.diagnosis.verdict import Diagnosis

__all__ = ["Diagnosis", "Inquiries", "diagnose"]
