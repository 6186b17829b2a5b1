"""Small models of the kinds that users bring, in plain PyTorch, each with a batch of inputs."""

from network_cases import nn, torch

F = nn.functional


class Wrapped(nn.Module):
    """Any function of the input and some parts."""

    def __init__(self, function, *parts):
        super().__init__()
        self.function, self.parts = function, nn.ModuleList(parts)

    def forward(self, x):
        return self.function(x, *self.parts)


def holding(**tensors):
    """A module with these parameters, or buffers where they are plain tensors."""
    module = nn.Module()
    for name, value in tensors.items():
        trained = isinstance(value, nn.Parameter)
        (module.register_parameter if trained else module.register_buffer)(name, value)
    return module


def weight(*shape):
    return holding(weight=nn.Parameter(torch.randn(shape) / shape[0] ** 0.5))


def _attend(q, k, v, **options):
    heads = (part.unflatten(-1, (2, -1)).transpose(1, 2) for part in (q, k, v))
    return F.scaled_dot_product_attention(*heads, **options).transpose(1, 2).flatten(2)


class Bert(nn.Module):
    def __init__(self):
        super().__init__()
        layer = nn.TransformerEncoderLayer(8, 2, 16, batch_first=True)
        self.words, self.encoder = nn.Embedding(11, 8), nn.TransformerEncoder(layer, 2)
        self.head = nn.Linear(8, 3)

    def forward(self, tokens, attention_mask=None):
        padding = None if attention_mask is None else attention_mask == 0
        hidden = self.encoder(self.words(tokens), src_key_padding_mask=padding)
        return {"hidden": hidden, "logits": self.head(hidden[:, 0])}


def _gpt2(tokens, words, qkv, out):
    def conv1d(x, own):
        flat = torch.addmm(torch.ones(own.weight.shape[1]), x.reshape(-1, 8), own.weight)
        return flat.view(*x.shape[:2], -1)

    x = words(tokens)
    x = x + conv1d(_attend(*conv1d(x, qkv).chunk(3, -1), is_causal=True), out)
    return F.linear(x, words.weight)


def _llama(tokens, words, rotary, q, k, v, gate, up, down):
    angles = (rotary.rates[:, None] @ torch.arange(5.0)[None]).T
    x = words(tokens)
    x = x + _attend(q(x) * angles.cos(), k(x) * angles.cos(), v(x), is_causal=True)
    return down(F.silu(gate(x)) * up(x))


def _vit(images, patches, places, block, head):
    return head(block(patches(images).flatten(2).transpose(1, 2) + places.weight).mean(1))


def _unet(images, first, down, up, last):
    skip = first(images).relu()
    return last(torch.cat([skip, up(down(skip).relu())], 1))


def _recurrent(kind, **options):
    layer = kind(4, 6, batch_first=True, **options)
    head = nn.Linear(6 * (1 + layer.bidirectional), 3)
    return Wrapped(lambda x, rnn, head: head(rnn(x)[0][:, -1]), layer, head), torch.randn(12, 5, 4)


def _tokens():
    return torch.randint(11, (12, 5))


def _linears(*shapes):
    return (nn.Linear(*shape, bias=False) for shape in shapes)


_BUILDERS = {
    "bert": lambda: (Bert(), _tokens()),
    "gpt2": lambda: (Wrapped(_gpt2, nn.Embedding(11, 8), weight(8, 24), weight(8, 8)), _tokens()),
    "llama": lambda: (
        Wrapped(
            _llama, nn.Embedding(11, 8), holding(rates=torch.rand(8)),
            *_linears((8, 8), (8, 8), (8, 8), (8, 12), (8, 12), (12, 11)),
        ),
        _tokens(),
    ),
    "vit": lambda: (
        Wrapped(
            _vit, nn.Conv2d(1, 8, 2, 2), weight(4, 8),
            nn.TransformerEncoderLayer(8, 2, 16, batch_first=True, norm_first=True),
            nn.Linear(8, 3),
        ),
        torch.randn(12, 1, 4, 4),
    ),
    "lstm": lambda: _recurrent(nn.LSTM, num_layers=2, bidirectional=True),
    "gru": lambda: _recurrent(nn.GRU),
    "unet": lambda: (
        Wrapped(
            _unet, nn.Conv2d(1, 4, 3, padding=1), nn.Conv2d(4, 6, 2, 2),
            nn.ConvTranspose2d(6, 4, 2, 2), nn.Conv2d(8, 3, 1),
        ),
        torch.randn(12, 1, 4, 4),
    ),
}  # fmt: skip
MODELS = list(_BUILDERS)


def model(name):
    torch.manual_seed(0)
    module, x = _BUILDERS[name]()
    return module.eval(), x


def scores(result):
    return result["logits"] if isinstance(result, dict) else result


def two_layers(function):
    """`function` of the input and two linear layers, of 16 × 32 and 32 × 5."""
    torch.manual_seed(0)
    return Wrapped(function, nn.Linear(16, 32), nn.Linear(32, 5)), torch.randn(40, 16)


def plain(x, a, b):
    return b(a(x).relu())


def dormant():
    """Most units never fire, as in many trained networks."""
    torch.manual_seed(0)
    first, second, last = nn.Linear(64, 64), nn.Linear(64, 64), nn.Linear(64, 16)
    first.bias.data[8:], second.bias.data[8:] = -3, -1
    last.bias.data += 1
    return nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), last), torch.randn(100, 64)
