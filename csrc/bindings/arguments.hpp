// The arrays or the numbers of one call from Python, by name.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/stl/string_view.h>

#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

namespace fsv {

namespace nb = nanobind;

// It borrows the names from the dict, which must outlive it.
template <class Value>
class Arguments {
 public:
  // `function` and `kind` are for messages, as in "sweep needs the number 'lags'".
  Arguments(const char* function, const char* kind, const nb::dict& given, bool convert)
      : function_(function), kind_(kind) {
    entries_.reserve(given.size());
    for (const auto& [name, value] : given) {
      Entry& entry = entries_.emplace_back();
      entry.name = nb::cast<std::string_view>(name);
      if (!nb::try_cast(value, entry.value, convert)) refuse("cannot read the", entry.name);
    }
  }

  bool empty() const { return entries_.empty(); }
  const Value& first() const { return entries_.front().value; }

  // There are a few dozen at most, so a search is quicker than a hash table.
  const Value& operator[](std::string_view name) {
    for (Entry& entry : entries_) {
      if (entry.name != name) continue;
      entry.read = true;
      return entry.value;
    }
    refuse("needs the", name);
  }

  void refuse_unread() const {
    for (const Entry& entry : entries_) {
      if (!entry.read) refuse("takes no", entry.name);
    }
  }

 private:
  struct Entry {
    std::string_view name;
    Value value{};
    bool read = false;
  };

  [[noreturn]] void refuse(const char* fault, std::string_view name) const {
    throw std::invalid_argument(std::string(function_) + " " + fault + " " + kind_ + " '" +
                                std::string(name) + "'");
  }

  const char *function_, *kind_;
  std::vector<Entry> entries_;
};

}  // namespace fsv
