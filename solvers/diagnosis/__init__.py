"""Why a run failed, found by evidence: its trace, and twins that differ from it in one respect."""

from solvers.diagnosis.inquiries import Inquiries, diagnose
from solvers.diagnosis.verdict import Diagnosis

__all__ = ["Diagnosis", "Inquiries", "diagnose"]
