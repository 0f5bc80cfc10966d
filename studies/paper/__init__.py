"""The paper's study files go in; one report comes out, with each claim checked."""
