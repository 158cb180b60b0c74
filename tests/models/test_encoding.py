"""A model's JSON, by which checkpoints know their run."""

import torchfsv as fsv
from torchfsv.models import decode_model, encode_model


def test_a_new_argument_changes_a_model_s_json_only_when_it_is_used(monkeypatch):
    before = encode_model(fsv.SV(mean=fsv.Constant()))
    construct = fsv.Constant.__init__

    def with_new_argument(self, prior=None, *, trend=False):
        construct(self, prior)
        self.trend = trend

    monkeypatch.setattr(fsv.Constant, "__init__", with_new_argument)
    assert encode_model(fsv.SV(mean=fsv.Constant())) == before
    assert decode_model(encode_model(fsv.SV(mean=fsv.Constant(trend=True)))).mean.trend
