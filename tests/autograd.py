"""The step of a synthetic surrogate in torch, from its formula and not from its program."""

import numpy as np

from synthetic import surrogate_of_kind


def autograd_jacobians(kind, state, parameters, inputs, next_inputs, step):
    """Return the next state, and its derivatives by state, inputs, parameters and the rise."""
    import torch

    formula = {}
    stepper = surrogate_of_kind(kind, edit=formula.update).stepper
    tables = formula["tables"]

    def tensor(values):
        return torch.tensor(np.array(values))

    def scale(values, scaling):
        columns = [
            v.abs().log() if log else v for v, log in zip(values, scaling.logarithmic, strict=True)
        ]
        values = torch.stack(columns) if columns else values
        return (values - tensor(scaling.centre)) * tensor(scaling.gain)

    def advance(x, u, p, rise):
        scaled = scale(p, stepper.parameter_scaling)
        angles = torch.acos(scaled) * tensor(tables["degrees"])
        features = torch.cos(angles).prod(dim=1)
        angles = 2 * np.pi * step * tables["frequencies"]
        clock = np.r_[np.sin(angles), np.cos(angles), tables["schedule"][: step + 1][-1]]
        rises = (rise * tensor(stepper.input_scaling.gain))[stepper.ramped.tolist()]
        drive = torch.cat([scale(u, stepper.input_scaling), rises, tensor(clock)])
        z = torch.cat([x, drive, scaled])
        activation = torch.tanh if formula["activation"] == "tanh" else torch.nn.functional.elu
        for block in formula["blocks"]:
            h = z
            for i, layer in enumerate(block):
                h = (activation(h) if i else h) @ tensor(layer.weight) + tensor(layer.bias)
            z = z[: len(h)] + h
        z, lifted = z[: len(x)], torch.cat([drive, tensor([1.0])])
        for table, values in ((tables["transition"], x), (tables["forcing"], lifted)):
            z = z + torch.einsum("f,i,fij->j", features[: len(table)], values, tensor(table))
        return z

    point = [tensor(v).requires_grad_() for v in (state, inputs, parameters, next_inputs - inputs)]
    result = advance(*point)
    rows = [
        torch.autograd.grad(y, point, retain_graph=True, materialize_grads=True) for y in result
    ]
    return result.detach().numpy(), *(torch.stack(part).numpy() for part in zip(*rows, strict=True))
